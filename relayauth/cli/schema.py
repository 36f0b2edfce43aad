"""`relayauth schema`."""

from relayauth.cli.common import DEFAULT_CONFIG, Config
from relayauth.errors import ConfigError


def schema(config: Config = DEFAULT_CONFIG, /) -> int:
    """Print the Cedar schema that policies are validated against."""
    import asyncio

    from relayauth.config.load import load_settings
    from relayauth.examination import examine
    from relayauth.policy.schema import schema_text

    # Broken policies do not stop it: the schema is what one needs to mend them.
    load_settings(config, offline=True)
    engine, findings = asyncio.run(examine(config))
    if engine is None:
        raise ConfigError(findings)
    print(schema_text(engine.settings, engine.operations), end="")
    return 0
