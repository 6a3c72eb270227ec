"""The gmm-restore command."""


def main() -> None:
    from ..support.resources import spare_address_space

    spare_address_space()
    from .commands import app

    app(prog_name="gmm-restore")
