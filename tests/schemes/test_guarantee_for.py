import math
from fractions import Fraction

import pytest
from dp_accounting.pld import privacy_loss_distribution as pld

from privann import MinHash, PrivannError, RRBloom, RRMinHash
from tests.helpers import one_of_each


@pytest.mark.parametrize("scheme", one_of_each(), ids=repr)
def test_the_protected_items_have_the_schemes_own_guarantee(scheme):
    assert scheme.guarantee_for(1) == scheme.guarantee
    for bad in (0, 1.5, True):
        with pytest.raises(PrivannError, match="items must be"):
            scheme.guarantee_for(bad)


@pytest.mark.parametrize("items", [2, 3, 100])
def test_minhash_keeps_epsilon_and_has_the_delta_of_an_outside_accountant(items):
    scheme = RRMinHash(epsilon=8, min_size=20, num_hashes=20)
    q = min(1, items / (20 + math.ceil(items / 2))) / 2
    p = 1 / (1 + math.exp(-scheme.position_epsilon))
    one = {"same": math.log(1 - q), 0: math.log(q * p), 1: math.log(q * (1 - p))}
    other = one | {0: one[1], 1: one[0]}
    loss = pld.from_two_probability_mass_functions(one, other).self_compose(20)
    promise = scheme.guarantee_for(items)
    assert promise.epsilon == 8
    assert promise.delta == pytest.approx(loss.get_delta_for_epsilon(8), rel=0.01)
    assert promise.advantage == pytest.approx(loss.get_delta_for_epsilon(0), rel=0.01)


@pytest.mark.parametrize(("protected", "items"), [(1, 2), (3, 1), (3, 7), (7, 7)])
def test_bloom_keeps_delta_and_rounds_epsilon_up(protected, items):
    promise = RRBloom(epsilon=0.7, num_bits=64, protected_items=protected).guarantee_for(items)
    exact = Fraction(0.7) * items / protected
    assert math.nextafter(promise.epsilon, 0) < exact <= promise.epsilon
    assert (promise.delta, promise.worst_case_epsilon) == (0, promise.epsilon)


def test_no_noise_promises_nothing_for_any_number():
    assert MinHash(num_hashes=8).guarantee_for(5).epsilon == math.inf
