"""Every private name of FastMCP and the MCP SDK that relayauth uses, and everything it replaces.

Each function says why no public interface serves. When one of those libraries is upgraded, this is
the package to read. ruff forbids private names everywhere else. The gateway's subclasses override
a few, as FastMCP means them to; `self_test` lists those.
"""
