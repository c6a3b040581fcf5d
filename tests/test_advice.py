"""Whatever a warning or an error advises is accepted, and ends that complaint."""

import warnings

import advice
import pytest

from solit_sklearn import SolitRegularizedRegressor

ERRORS, WARNINGS = list(advice.errors()), list(advice.warnings())


def messages_of(
    make=SolitRegularizedRegressor, X=None, y=None, sample_weight=None, then=None, **params
):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        weights = {} if sample_weight is None else {"sample_weight": sample_weight}
        model = make(**params).fit(X, y, **weights)
        if hasattr(model, "summary"):
            assert model.summary().warnings == [str(each.message) for each in caught]
        if then:
            then(model)
    return [str(each.message) for each in caught]


@pytest.mark.parametrize("case", ERRORS, ids=[case[0] for case in ERRORS])
def test_the_cures_of_an_error(case):
    words, call, *cures = case
    with pytest.raises((ValueError, TypeError), match=words):
        messages_of(**call)
    for cure in cures:
        messages_of(**call | cure)


@pytest.mark.parametrize("case", WARNINGS, ids=[case[0] for case in WARNINGS])
def test_the_cures_of_a_warning(case):
    words, call, *cures = case
    given = [message for message in messages_of(**call) if words in message]
    assert given
    for cure in cures:
        change = cure(given[0]) if callable(cure) else cure
        assert not [message for message in messages_of(**call | change) if words in message]
