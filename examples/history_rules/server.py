"""Stubs for the rules in cedar/ to guard. Only their arguments and result types matter."""

from fastmcp import FastMCP
from pydantic import BaseModel

mcp = FastMCP("history-rules")


class Account(BaseModel):
    account: str


class SignIn(BaseModel):
    accepted: bool


class Settlement(BaseModel):
    amount: int


@mcp.tool
def look_up_account(customer: str) -> Account:
    return Account(account=f"account-of-{customer}")


@mcp.tool
def sign_in(user: str, server: str = "main") -> SignIn:
    return SignIn(accepted=True)


@mcp.tool
def transfer(user: str, amount: int) -> Settlement:
    return Settlement(amount=amount)


@mcp.tool
def refund(amount: int) -> Settlement:
    return Settlement(amount=amount)


@mcp.tool
def pay(to_account: str, amount: int) -> None: ...


@mcp.tool
def list_payments() -> None: ...


@mcp.tool
def sign_out(user: str) -> None: ...


@mcp.tool
def compute(user: str) -> None: ...


@mcp.tool
def heartbeat(server: str) -> None: ...


@mcp.tool
def alert(server: str = "main", level: int = 1) -> None: ...


@mcp.tool
def read(user: str, document: str) -> None: ...


@mcp.tool
def write(user: str, document: str) -> None: ...


@mcp.tool
def grant(user: str, item: str) -> None: ...


@mcp.tool
def revoke(user: str, item: str) -> None: ...


@mcp.tool
def use(user: str, item: str) -> None: ...


@mcp.tool
def approve_sale(stock: str) -> None: ...


@mcp.tool
def sell(stock: str, shares: int) -> None: ...


@mcp.tool
def assess(user: str, status: str) -> None: ...


@mcp.tool
def submit(user: str) -> None: ...


@mcp.tool
def open_pull_request() -> None: ...


@mcp.tool
def finish_review() -> None: ...


@mcp.tool
def create_order(order: str, amount: int) -> None: ...


@mcp.tool
def pay_invoice(order: str, amount: int) -> None: ...


@mcp.tool
def decide_by_hand() -> None: ...


@mcp.tool
def approve_automatically() -> None: ...
