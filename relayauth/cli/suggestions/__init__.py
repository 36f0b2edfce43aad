"""From a token to the lines of config that would fit it. Nothing here asks anyone anything."""
