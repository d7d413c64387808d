import os
import sys

import pytest

from overlay_lab.support import netns


@pytest.mark.skipif(sys.platform != "linux", reason="other systems are told that it needs Linux")
@pytest.mark.parametrize(("user", "said"), [(0, "is not installed"), (1000, "need root")])
def test_a_user_whose_path_lacks_the_tools_is_told_to_be_root(monkeypatch, tmp_path, user, said):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(os, "geteuid", lambda: user)
    assert said in netns.why_unavailable()
