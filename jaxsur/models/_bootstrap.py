"""The Bayesian bootstrap of a system's estimator."""


class Bootstraps:
    pass
