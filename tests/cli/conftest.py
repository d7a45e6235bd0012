import pytest

from streamfit.cli.app import main


@pytest.fixture
def run(capsys):
    """Run a command in this process, check its exit status, and give its output."""

    def command(*arguments, status=0):
        with pytest.raises(SystemExit) as ending:
            main(list(map(str, arguments)))
        output = capsys.readouterr()
        assert ending.value.code == status, output.err
        return output

    return command
