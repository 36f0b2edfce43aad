import json

from agents import Model, ModelResponse, Usage
from agents.testing import assistant_message, function_call


def model(turn):
    class Scripted(Model):
        stream_response = None

        async def get_response(self, system_instructions, input, model_settings, tools, *_, **__):
            seen = input[-1].get("output")
            text = "".join(part["text"] for part in seen) if isinstance(seen, list) else seen
            step = await turn([tool.name for tool in tools], text)
            if "answer" in step:
                said = assistant_message(step["answer"])
            else:
                arguments = json.dumps(step["arguments"])
                said = function_call(step["name"], arguments, call_id=step["id"])
            return ModelResponse([said], Usage(), None)

    return Scripted()
