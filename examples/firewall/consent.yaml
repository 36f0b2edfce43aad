# What `relayauth demo --keep` adds to relayauth.yaml to turn the consent server on.
consent:
  registration:                         # for MCP Inspector and other clients on this machine
    max_scopes: [mcp:access, firewall:write]

tenants:
  acme:
    client_id: relayauth                # our own client at the provider, to sign people in
    clients:
      app1: {}
      demo-agent:                       # agent.py
        redirect_uris: [http://127.0.0.1/agent/callback]
  globex:
    client_id: relayauth
