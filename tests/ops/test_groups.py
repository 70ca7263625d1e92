import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchsmt.ops.groups import first_where, last_in_chain, members_of, places_in, side_by_side
from torchsmt.ops.ragged import Ragged
from torchsmt.text.strings import Strings

NUMBERS = st.lists(st.integers(-1, 4), max_size=12)


def tensor(numbers):
    return torch.tensor(numbers, dtype=torch.int64)


@given(NUMBERS, NUMBERS)
def test_places_and_members(keys, wanted):
    expected = [keys.index(key) if key in keys else -1 for key in wanted]
    assert places_in(tensor(keys), tensor(wanted)).tolist() == expected
    groups = [[item for item, key in enumerate(keys) if key == group] for group in range(5)]
    assert members_of(tensor(keys), 5).tolist() == groups


@given(st.lists(st.tuples(NUMBERS, NUMBERS), max_size=5))
def test_rows_side_by_side_and_their_first_values(rows):
    left, right = (Ragged.from_lists(row[side] for row in rows) for side in (0, 1))
    assert side_by_side([left, right]).tolist() == [first + second for first, second in rows]
    expected = [next((value for value in row if value > 1), -1) for row, _ in rows]
    assert first_where(left, left.values > 1).tolist() == expected


def test_a_long_chain_is_followed_to_its_end():
    assert last_in_chain(torch.arange(1, 101).clamp(max=99)).tolist() == [99] * 100


@given(st.lists(st.text(st.characters(codec="utf-8"), max_size=4), min_size=3, max_size=3))
def test_a_digest_depends_on_the_text_alone(parts):
    strings = Strings()
    in_parts = strings.digest(*(strings.ids([part]) for part in parts))
    other = Strings()
    assert in_parts == other.digest(other.ids(["".join(parts)]))
    assert in_parts != other.digest(other.ids(["".join(parts) + "\0"]))


@pytest.mark.usefixtures("both_forms")
def test_a_function_of_strings_runs_once_for_each_distinct_row():
    strings, calls = Strings(), []

    def marked(text, is_marked, mark):
        calls.append(text)
        return text + mark * is_marked

    ids = strings.map(marked, strings.ids("abab"), tensor([1, 0, 1, 1]).bool(), "!")
    assert (strings.spell(ids), calls) == (["a!", "b", "a!", "b!"], ["a", "b", "b"])
    assert strings.ranks(ids).tolist() == [0, 1, 0, 2]
    assert strings.spell(strings.joined(Ragged(ids, tensor([0, 2, 2, 4])), " ")) == [
        "a! b",
        "",
        "a! b!",
    ]
