from jaxsur.models._system import System


class Hybrid(System):
    pass
