from jaxsur.models._system import System


class Importance(System):
    pass
