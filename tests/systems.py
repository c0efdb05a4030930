"""The simultaneous systems that several tests fit."""

import warnings

import jaxsur

KLEIN = {
    "consump": "consump ~ corpProf + corpProfLag + wages",
    "invest": "invest ~ corpProf + corpProfLag + capitalLag",
    "privWage": "privWage ~ gnp + gnpLag + trend",
}
KLEIN_IDENTITIES = [
    "gnp = consump + invest + govExp",
    "corpProf = gnp - taxes - privWage",
    "wages = privWage + govWage",
]
# The 5, 50 and 95% quantiles of the slopes, from 2,000,000 draws of a separate sampler.
KLEIN_QUANTILES = {
    "NI": [
        [-0.165, 0.081, 0.730, -0.675, 0.552, -0.237, 0.223, 0.167, 0.138],
        [0.096, 0.210, 0.787, -0.150, 0.776, -0.171, 0.329, 0.230, 0.193],
        [0.247, 0.405, 0.844, 0.142, 1.154, -0.121, 0.402, 0.310, 0.263],
    ],
    "TR": [
        [0.033, 0.053, 0.730, 0.007, 0.489, -0.205, 0.281, 0.157, 0.134],
        [0.151, 0.161, 0.786, 0.077, 0.630, -0.161, 0.358, 0.212, 0.183],
        [0.276, 0.278, 0.840, 0.225, 0.768, -0.120, 0.415, 0.280, 0.245],
    ],
}
KMENTA = {"demand": "consump ~ price + income", "supply": "consump ~ price + farmPrice + trend"}


def klein(**options):
    with warnings.catch_warnings(action="ignore", category=jaxsur.MissingDataWarning):
        data = jaxsur.datasets.load("klein").set_index("year")
        return jaxsur.SEM(KLEIN, data, identities=KLEIN_IDENTITIES, **options)


def kmenta(**options):
    return jaxsur.SEM(KMENTA, jaxsur.datasets.load("kmenta"), endogenous=["price"], **options)


def fulton(**options):
    return jaxsur.SEM(
        "lquan ~ [lprice ~ stormy + mixed]", jaxsur.datasets.load("fulton"), **options
    )
