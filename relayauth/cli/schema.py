"""`relayauth schema`."""

from relayauth.cli.common import DEFAULT_CONFIG, Config
from relayauth.errors import ConfigError


def schema(config: Config = DEFAULT_CONFIG, /) -> int:
    """Print the Cedar schema that policies are validated against."""
    import asyncio

    from relayauth.config.load import load_settings
    from relayauth.loading.offline import examine

    # Broken policies do not stop it: the schema is what one needs to mend them.
    load_settings(config, reviewing=True)
    project, findings = asyncio.run(examine(config))
    if project is None:
        raise ConfigError(findings)
    print(project.engine.schema, end="")
    return 0
