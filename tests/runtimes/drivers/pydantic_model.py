from pydantic_ai import ModelResponse, TextPart, ToolCallPart
from pydantic_ai.models.function import FunctionModel


def model(turn):
    async def respond(messages, info):
        last = messages[-1].parts[-1]
        seen = None if last.part_kind == "user-prompt" else str(last.content)
        step = await turn([tool.name for tool in info.function_tools], seen)
        if "answer" in step:
            return ModelResponse([TextPart(step["answer"])])
        return ModelResponse([ToolCallPart(step["name"], step["arguments"], step["id"])])

    return FunctionModel(respond)
