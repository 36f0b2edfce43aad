"""The scripted model of both LangChain recipes."""

from langchain_core.language_models import BaseChatModel
from langchain_core.messages import AIMessage, ToolMessage
from langchain_core.outputs import ChatGeneration, ChatResult


def model(turn):
    class Scripted(BaseChatModel):
        _llm_type = "scripted"
        _generate = None  # the agent is run asynchronously

        def bind_tools(self, tools, **_):
            return self.bind(names=[tool.name for tool in tools])

        async def _agenerate(self, messages, stop=None, run_manager=None, names=(), **_):
            last = messages[-1]
            step = await turn(names, last.text if isinstance(last, ToolMessage) else None)
            if "answer" in step:
                said = AIMessage(step["answer"])
            else:
                call = {"name": step["name"], "args": step["arguments"], "id": step["id"]}
                said = AIMessage("", tool_calls=[call])
            return ChatResult(generations=[ChatGeneration(message=said)])

    return Scripted()
