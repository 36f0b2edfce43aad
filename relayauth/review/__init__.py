"""Policy files under review, answered by the serving engine with no provider and no server."""
