"""Each method that is served has NumPy's distribution, types and errors."""

import copy
import pickle

import numpy as np
import pytest
from scipy import stats

from rare_gym.serving.dealer import Dealer
from rare_gym.serving.generator import SERVED

N_CALLS = 2_000
CHANCE = 1e-5  # of a false alarm in one comparison; there are some 250


def call(name, *args, **keywords):
    return pytest.param(lambda rng: getattr(rng, name)(*args, **keywords), id=f"{name}{args}{keywords or ''}")


def shuffled(entries, **keywords):
    def draw(rng):
        own = copy.copy(entries)
        assert rng.shuffle(own, **keywords) is None
        return own

    return draw


def into_out(rng):
    out = np.empty(2)
    assert rng.standard_normal(out=out) is out
    return out


CALLS = [
    call("random"),
    call("random", (2, 1), np.float32),
    call("random", dtype="f4"),
    call("uniform"),
    call("uniform", -2, 5),
    call("uniform", low=[0, 10], high=np.array([1.0, 30.0])),
    call("uniform", 0, [1, 2], size=(2, 2)),
    call("uniform", size=()),
    call("standard_normal"),
    call("standard_normal", 2, dtype=np.float32),
    call("normal", 3, 0.1),
    call("normal", [[0], [5]], [1, 2]),
    call("normal", scale=0.0),
    call("lognormal", 1, 0.5),
    call("standard_exponential", method="inv"),
    call("exponential", [2.0, 0.1]),
    call("rayleigh", 3),
    call("weibull", [1.5, 0.0]),
    call("pareto", 3),
    call("power", 0.4),
    call("laplace", 1, 2),
    call("logistic", 1, 2),
    call("gumbel", 1, 2),
    call("triangular", -1, [0, -1, 3], 3),
    call("standard_t", 3),
    call("standard_cauchy"),
    call("standard_gamma", [0.3, 0.0]),
    call("gamma", 4, 2),
    call("chisquare", 3),
    call("beta", 0.5, [3, 0.2]),
    call("integers", 3),
    call("integers", -2, 2, endpoint=True),
    call("integers", [0, 5], [2, 9], dtype=np.int8),
    call("integers", 2, dtype=bool),
    call("integers", 4, dtype=int),
    call("integers", -9999, 9999, 2),
    call("geometric", [0.3, 1.0]),
    call("binomial", 10, 0.3),
    call("binomial", [0, 4, 4, 5000], [0.5, 0.0, 1.0, 0.4]),
    call("poisson", 2.5),
    call("poisson", 5000),
    call("poisson", [0.0, 7.0]),
    call("negative_binomial", 3, 0.4),
    call("choice", 4),
    call("choice", [1.5, 2.5, 4.0], p=[0.5, 0.0, 0.5]),
    call("choice", 3, size=(2, 1), p=[0.7, 0.1, 0.2]),
    call("choice", 4, 3, replace=False, p=[0.6, 0.1, 0.05, 0.25]),
    call("choice", 5, 2, False),
    call("choice", [[1, 2, 3], [4, 5, 6]]),
    call("choice", [[1, 2, 3], [4, 5, 6]], 2, axis=1),
    call("permutation", 3),
    call("permutation", [[1, 2, 3], [4, 5, 6]], axis=1),
    call("multivariate_normal", [1, 2], [[2, -1.2], [-1.2, 1]]),
    call("multivariate_normal", [0, 0], [[1, 0], [0, 4]], size=2, method="cholesky"),
    call("dirichlet", [0.5, 2, 1]),
    call("multinomial", 6, [0.2, 0.0, 0.5, 0.3]),
    call("multinomial", [3, 8], [0.4, 0.6]),
    pytest.param(shuffled([1, 2, 3]), id="shuffle a list"),
    pytest.param(shuffled(np.arange(6).reshape(3, 2)), id="shuffle rows"),
    pytest.param(shuffled(np.arange(4).reshape(2, 2), axis=1), id="shuffle columns"),
    pytest.param(into_out, id="out"),
    pytest.param(lambda rng: stats.expon(1, 2).rvs(random_state=rng), id="scipy"),
    pytest.param(lambda rng: rng.spawn(1)[0].normal(), id="spawn"),
]
UNSERVED = [
    call("integers", 2**40),
    call("vonmises", 0, 2),
    call("choice", 5, 3, replace=False, shuffle=False),
    call("permuted", [1, 2, 3]),
]


class Endless:
    def __init__(self, draw):
        self.draw = draw

    def get(self, site):
        return iter(self.draw, None)


def served(draw=None):
    dealer = Dealer()
    dealer.offer(Endless(draw or np.random.default_rng(1).standard_normal))
    return dealer.standing, dealer


def assert_alike(draw, rng):
    own, numpys = ([draw(one) for _ in range(N_CALLS)] for one in (rng, np.random.default_rng(2)))
    assert type(own[0]) is type(numpys[0])
    own, numpys = np.array(own), np.array(numpys)
    assert (own.shape, own.dtype) == (numpys.shape, numpys.dtype)
    own, numpys = (values.reshape(N_CALLS, -1).astype(float) for values in (own, numpys))
    # Each value, and a mix that shows how they depend on each other.
    mix = np.random.default_rng(3).normal(size=own.shape[1])
    for first, second in zip([*own.T, (own * mix).sum(axis=1)], [*numpys.T, (numpys * mix).sum(axis=1)], strict=True):
        assert stats.ks_2samp(first, second, method="asymp").pvalue > CHANCE


def test_every_served_method_is_compared():
    assert {one.id.partition("(")[0] for one in CALLS} >= set(SERVED)


@pytest.mark.parametrize("draw", CALLS)
def test_a_served_method_has_numpys_distribution(draw):
    rng, dealer = served()
    assert_alike(draw, rng)
    assert dealer.n_served >= N_CALLS and not dealer.unserved


@pytest.mark.parametrize("draw", [*UNSERVED, call("normal", 1, [1, 2])])
def test_what_is_not_served_is_ordinary_and_counted(draw):
    dealer = Dealer()
    assert_alike(draw, dealer.standing)
    assert dealer.unserved.total() >= N_CALLS and not dealer.n_served


@pytest.mark.parametrize(
    ("draw", "distribution"),
    [
        (lambda rng: rng.exponential(2), stats.expon(0, 2)),
        (lambda rng: rng.gamma(3), stats.gamma(3)),
        (lambda rng: rng.laplace(), stats.laplace()),
        (lambda rng: rng.gumbel(), stats.gumbel_r()),
        (lambda rng: rng.standard_t(4), stats.t(4)),
        (lambda rng: rng.weibull(2), stats.weibull_min(2)),
        (lambda rng: rng.poisson(3), stats.poisson(3)),
    ],
)
@pytest.mark.parametrize("z", [-6.5, 6.5])
def test_far_tails_keep_their_digits(draw, distribution, z):
    chance = stats.norm.sf(6.5)
    assert draw(served(lambda: z)[0]) == pytest.approx((distribution.isf if z > 0 else distribution.ppf)(chance))


@pytest.mark.parametrize("z", [-40.0, 40.0])
def test_no_normal_leaves_the_support(z):
    rng = served(lambda: z)[0]
    assert 0 <= rng.random() < 1 and 0 <= rng.random(dtype=np.float32) < 1 and rng.integers(3) in range(3)
    assert rng.choice(3, p=[0.5, 0.0, 0.5]) != 1 and rng.binomial(4, 0.5) in range(5)


def test_the_rarest_entry_of_a_choice_lies_in_a_tail():
    assert served(lambda: -5.0)[0].choice(["a", "rare", "c"], p=[0.5, 1e-6, 0.5 - 1e-6]) == "rare"


@pytest.mark.parametrize("draw", [call("normal", 0, -1), call("choice", 2, p=[0.5, 0.6]), call("integers", 0)])
def test_a_wrong_call_raises_as_in_numpy(draw):
    with pytest.raises(ValueError) as numpys:
        draw(np.random.default_rng())
    with pytest.raises(ValueError) as own:
        draw(served()[0])
    assert str(own.value) == str(numpys.value)


def test_a_copied_or_rewound_stream_gives_the_same_values_again():
    rng = served()[0]
    state = rng.bit_generator.state
    foreseen = copy.deepcopy(rng).normal(size=3).tolist()
    assert [rng.normal() for _ in range(3)] == foreseen
    rng.bit_generator.state = state
    assert rng.normal(size=4).tolist()[:3] == foreseen


def test_a_pickled_generator_is_ordinary():
    rng, dealer = served()
    assert pickle.loads(pickle.dumps(rng)).normal() == np.random.Generator(rng.bit_generator).normal()
    assert not dealer.n_served
