"""The gmm-restore command."""


def main() -> None:
    from .commands import app

    app(prog_name="gmm-restore")
