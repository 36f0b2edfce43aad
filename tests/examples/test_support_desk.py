from tests.harness import ROOT

CONFIG = ROOT / "examples" / "support_desk" / "relayauth.yaml"


def test_it_has_no_warning_and_passes_its_cases(command):
    assert command("check", CONFIG, "--strict").code == 0
    assert command("test", CONFIG, "--strict").code == 0
