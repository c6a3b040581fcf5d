"""Marks for the docstrings' examples, which cannot carry any themselves."""

import pytest

# Each recomputes all the paper's figures, as test_the_papers_figures does.
SLOW_EXAMPLES = ".reproduce_paper", ".PaperComparison"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.name.endswith(SLOW_EXAMPLES):
            item.add_marker(pytest.mark.slow)
