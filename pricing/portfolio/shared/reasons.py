"""Why a trade of a book does not share paths, in the words of `diagnostics.alone_because`."""

GIVEN_PATHS = "Its paths are given."
CHOICE = "Its choice needs a policy and two bounds of its own."
COMPOUND = "Its inner option is valued on paths of its own."
CONTINUOUS = "Its continuous monitoring needs more than each asset's low and high."
READS_CURVES = "It reads discount() or forwards(), and so is compiled again for each market."
STUCK_PARAMETER = "One of its parameters has no slope."
NO_FIT = "The quotes of one of its assets cannot be fitted."
NO_PARTNER = "Too few other trades have its assets, its `seed`, its `confidence` and its `max_seconds`."
FEW_SPOTS = "One or two spots decide it, which is quickest on paths that have no others."
CERTAIN = "Its payoff is certain."
WIDE_TAIL = "Its tail is so wide or so heavy that it needs importance sampling or parity of its own."
ON_A_KINK = "Its spot is on a kink of its price, where its slopes need bumps of their own."
CONDITIONED = "Conditioning makes its Greeks sharper than shared paths would."
MANY_GAMMAS = "Its gamma matrix is too large to find by bumps."
QUICKER = "Its own variance reduction meets its tolerance sooner than the shared paths would."
ONLY_PRICE = "Its price needed more paths than the others did. Its risk is on the shared paths."
NO_REVERSE_PASS = "It has no sound reverse pass, which the others' sensitivities use."
GROUP_REFUSED = "Its group passes a limit, or fails on some path, as a whole."


def of_method(field: str) -> str:
    return f"Its `method` sets `{field}`, which shared paths choose for themselves."
