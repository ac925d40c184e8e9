import pytest

from distl1.cli.main import main
from tests.service.harness import make_root


@pytest.fixture
def root(tmp_path):
    return make_root(tmp_path)


@pytest.fixture
def cli(capsys):
    """Run a command in this process. Gives its exit code, stdout and stderr."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main(list(map(str, arguments)))
        return stop.value.code, *capsys.readouterr()

    return run
