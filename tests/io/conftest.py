import warnings

import pytest

from jaxdiag.io import ReadError, ReadWarning, read


@pytest.fixture(autouse=True)
def _quiet_remarks():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReadWarning)
        yield


@pytest.fixture
def write(tmp_path):
    """Write text or bytes to a file, and return its path."""

    def write(content, name="draws.txt"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def refused():
    """The message with which `read` refuses its arguments: one printable line naming a file."""

    def refused(*paths, **options):
        with pytest.raises(ReadError) as caught:
            read(*paths, **options)
        message = str(caught.value)
        assert message.isprintable()
        assert any(str(path) in message for path in paths)
        return message

    return refused
