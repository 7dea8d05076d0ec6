import json

import pytest

from nsgrid._util.optional import require


def test_present_module_is_returned():
    assert require("json", "io") is json


def test_missing_module_names_the_extra():
    with pytest.raises(ImportError, match=r'no_such, which is not installed.*install "\.\[plot\]"'):
        require("no_such.part", "plot")
