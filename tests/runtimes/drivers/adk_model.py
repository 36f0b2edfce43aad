from google.adk.models import BaseLlm, LlmResponse
from google.genai.types import Content, Part


def model(turn):
    class Scripted(BaseLlm):
        async def generate_content_async(self, llm_request, stream=False):
            result = llm_request.contents[-1].parts[-1].function_response
            step = await turn(list(llm_request.tools_dict), result and str(result.response))
            if "answer" in step:
                said = Part(text=step["answer"])
            else:
                said = Part.from_function_call(name=step["name"], args=step["arguments"])
            yield LlmResponse(content=Content(role="model", parts=[said]))

    return Scripted(model="scripted")
