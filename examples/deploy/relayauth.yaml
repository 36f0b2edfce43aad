# All that differs between deployments comes from the environment.
# There is no `audit` key, so the audit log goes to standard error.
resource: ${MCP_URL}
server: server.py:mcp
state: ${REDIS_URL}

tenants:
  acme:
    issuer: ${ACME_ISSUER}

principal:
  roles: {support: []}
