"""Methods that a caller may choose instead of the default. Many do not apply to a given request, and are refused."""

from tests.validation.chance import Chance

# The draws of requests use the seed itself.
_OWN_SEEDS = 1 << 32
_TRIES = 8


def _choices(chance, body):
    reductions = ["antithetic", "control_variate", "conditioning", "importance_sampling"]
    choices = [
        {"type": chance.one_of("multilevel", "multilevel", "finite_difference", "binomial", "analytic")},
        {"sampling": chance.one_of("pseudo", "stratified", "latin_hypercube", "sobol")},
        {"variance_reduction": [name for name in reductions if chance.happens(0.3)]},
        {"construction": chance.one_of("sequential", "bridge", "pca")},
        {"scheme": chance.one_of("euler", "milstein", "qe")},
        {"steps": chance.one_of(4, 16, 50)},
        {"paths": chance.one_of(1_000, 10_000, 100_000)},
    ]
    if body["greeks"]:
        choices += [{"greeks_by": chance.one_of("pathwise", "likelihood_ratio", "bump")}] * 3
    if body["contract"]["type"] in ("bermudan", "american"):
        basis = {"basis": chance.one_of("features", "laguerre", "monomial")}
        upper = {"upper_bound": chance.one_of("andersen_broadie", "nested")}
        choices += [{"exercise": chance.one_of(basis, upper, basis | {"regression": "values"})}] * 3
    return choices


def with_other_methods(body, seed, index):
    """The request with one or two choices made, in several ways, and last as it is."""
    chance = Chance(_OWN_SEEDS + seed, index)
    for _ in range(_TRIES):
        first, second = (chance.one_of(*_choices(chance, body)) for _ in range(2))
        yield body | {"method": body["method"] | first | (second if chance.happens(0.4) else {})}
    yield body
