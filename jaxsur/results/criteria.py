from jaxsur.results.draws import Draws


class Criteria(Draws):
    pass
