"""Cedar: reading policy files, the schema, validation and values."""
