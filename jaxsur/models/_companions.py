from jaxsur.models._system import System


class Companions(System):
    pass
