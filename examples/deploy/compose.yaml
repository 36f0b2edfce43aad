# MCP_URL=https://mcp.example.com/mcp ACME_ISSUER=https://sso.acme.example docker compose up
services:
  mcp:
    build:
      context: ../..
      dockerfile: examples/deploy/Dockerfile
    image: orders-mcp:0.1.0
    environment:
      MCP_URL: ${MCP_URL:?give the public URL of the server}
      ACME_ISSUER: ${ACME_ISSUER:?give the issuer of your identity provider}
      REDIS_URL: redis://redis:6379/0
    ports:
      - 127.0.0.1:8000:8000 # for the proxy that ends TLS
      - 127.0.0.1:9464:9464 # for Prometheus
    volumes:
      - ./cedar:/app/cedar:ro # an edited policy is taken up with no restart
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    stop_grace_period: 20s # the server takes 15 seconds at most to stop
    restart: unless-stopped
    depends_on:
      redis:
        condition: service_healthy

  redis:
    image: redis:7
    # With other settings, a crash could lose a revocation or give a budget back.
    command: [redis-server, --appendonly, "yes", --appendfsync, always, --maxmemory-policy, noeviction]
    volumes:
      - state:/data
    healthcheck:
      test: [CMD, redis-cli, ping]
      interval: 5s
    restart: unless-stopped

volumes:
  state:
