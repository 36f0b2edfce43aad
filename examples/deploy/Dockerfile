# Build it from the root of the repository:
#   docker build -f examples/deploy/Dockerfile -t orders-mcp:0.1.0 .
FROM python:3.11-slim AS build
COPY pyproject.toml README.md /src/
COPY relayauth /src/relayauth
COPY cedar /src/cedar
COPY examples/firewall /src/examples/firewall
RUN python3 -m venv /opt/venv && /opt/venv/bin/pip install --no-cache-dir "/src[redis,otel]"

FROM python:3.11-slim
COPY --from=build /opt/venv /opt/venv
# The files belong to root, so the server cannot change its own code or policies.
COPY examples/deploy/server.py examples/deploy/relayauth.yaml /app/
COPY examples/deploy/cedar /app/cedar
ENV PATH=/opt/venv/bin:$PATH PYTHONUNBUFFERED=1 HOME=/tmp
WORKDIR /app
# Kubernetes can enforce runAsNonRoot only if the user is a number.
USER 10001:10001
RUN relayauth check
EXPOSE 8000 9464
HEALTHCHECK --start-period=30s CMD ["python3", "-c", "import urllib.request as r; r.build_opener(r.ProxyHandler({})).open('http://127.0.0.1:8000/readyz', timeout=5)"]
CMD ["relayauth", "serve", "--host", "0.0.0.0", "--port", "8000", "--stateless", "--metrics-port", "9464"]
