"""A GraphQL API's operations as tools, with the scopes that its own schema asks for."""
