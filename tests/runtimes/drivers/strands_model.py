import json

from strands.models import Model


def model(turn):
    class Scripted(Model):
        update_config = structured_output = None

        def get_config(self):
            return {"context_window_limit": 100_000}

        async def stream(self, messages, tool_specs=None, *_, **__):
            result = messages[-1]["content"][-1].get("toolResult")
            seen = result and "".join(part.get("text", "") for part in result["content"])
            step = await turn([tool["name"] for tool in tool_specs or ()], seen)
            yield {"messageStart": {"role": "assistant"}}
            if "answer" in step:
                delta = {"text": step["answer"]}
            else:
                use = {"name": step["name"], "toolUseId": step["id"]}
                yield {"contentBlockStart": {"start": {"toolUse": use}}}
                delta = {"toolUse": {"input": json.dumps(step["arguments"])}}
            yield {"contentBlockDelta": {"delta": delta}}
            yield {"contentBlockStop": {}}
            yield {"messageStop": {"stopReason": "end_turn" if "answer" in step else "tool_use"}}

    return Scripted()
