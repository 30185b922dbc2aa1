import pytest

from tests.prompting.figures import clip, opened


@pytest.fixture(scope="package")
def segmenter():
    return opened(clip())


@pytest.fixture(scope="package")
def still():
    return opened(clip(1))
