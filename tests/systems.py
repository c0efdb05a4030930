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
