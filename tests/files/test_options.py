import pytest
from hypothesis import given
from hypothesis import strategies as st

from pse_dask.errors import UsageError
from pse_dask.files.options import by_prefix, options_for, parse_storage_options

PREFIXES = ["s3://", "s3://a", "s3://a/date=1/", "http://127.0.0.1:9000", "http://[::1]:80/x:y"]


@given(st.sampled_from([None, *PREFIXES]), st.text("a1:=/. \n"))
def test_any_secret_passes_unchanged_below_any_prefix(prefix, secret):
    options = parse_storage_options([f"{prefix}:secret={secret}" if prefix else f"secret={secret}"])
    assert options == ({prefix: {"secret": secret}} if prefix else {"secret": secret})


def test_values_are_json_and_keys_nest():
    pairs = ["anon=True", "s3://a:client_kwargs.endpoint_url=http://h:1/x:y=z", "account_key=12"]
    assert parse_storage_options(pairs) == {
        "anon": True,
        "s3://a": {"client_kwargs": {"endpoint_url": "http://h:1/x:y=z"}},
        "account_key": "12",
    }


@pytest.mark.parametrize("pair", ["hunter2", "=hunter2", "s3://a=hunter2", "bucket:key=hunter2"])
def test_a_malformed_option_is_refused_without_being_quoted(pair):
    with pytest.raises(UsageError) as refusal:
        parse_storage_options([pair])
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize(
    ("url", "expected"),
    [
        ("gs://a/deep/x", {"who": "all", "more": {"a": 1}}),
        ("s3://ab/x", {"who": "s3", "more": {"a": 1}}),
        ("s3://a", {"who": "a", "more": {"a": 1, "b": 2}}),
        ("s3://a/deeper/x", {"who": "a", "more": {"a": 1, "b": 2}}),
        ("s3://a/deep/x", {"who": "deep", "more": {"a": 1, "b": 2}}),
    ],
)
def test_the_longest_prefix_of_whole_names_wins(url, expected):
    options = {
        "s3://a/deep/": {"who": "deep"},
        "s3://a": {"who": "a", "more": {"b": 2}},
        "s3": {"who": "s3"},
        "who": "all",
        "more": {"a": 1},
    }
    assert options_for(url, by_prefix(options)) == expected
