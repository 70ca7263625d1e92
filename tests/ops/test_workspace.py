"""A table that is put together in blocks, in files, equals the one made in memory."""

import pytest
import torch

from torchsmt.errors import InputError
from torchsmt.jobs.scratch import Scratch
from torchsmt.lm.kneser_ney import estimate
from torchsmt.lm.settings import LanguageModelSettings
from torchsmt.ops.ragged import Ragged
from torchsmt.ops.workspace import Workspace
from torchsmt.rules.table import RuleTable


def random_rows(rows, longest, seed, lowest=3):
    random = torch.Generator().manual_seed(seed)
    lengths = torch.randint(1, longest + 1, (rows,), generator=random)
    values = torch.randint(lowest, 9, (int(lengths.sum()),), generator=random)
    return Ragged.from_lengths(values, lengths)


@pytest.mark.parametrize("block_rows", [1, 7, 500])
def test_sorting_in_blocks_is_stable(tmp_path, block_rows):
    keys = random_rows(60, 4, 0, lowest=-5).values
    order = Workspace(block_rows, tmp_path).argsort(keys)
    assert torch.equal(order, keys.argsort(stable=True))


def test_a_range_of_keys_is_about_a_block(tmp_path):
    keys = torch.randperm(10_000, generator=torch.Generator().manual_seed(0))
    assert max(map(len, Workspace(1000, tmp_path).key_ranges(keys))) < 1300


def test_a_rule_table_is_the_same_in_blocks(tmp_path):
    source = random_rows(300, 4, 1)
    target = random_rows(300, 3, 2)
    links = target.with_values(torch.stack([target.values, target.values * 99], dim=1))
    columns = {"target": target, "links": links, "scores": torch.rand(300, 2).double()}
    whole = RuleTable.build(source, columns.items())
    in_blocks = RuleTable.build(source, columns.items(), Workspace(17, tmp_path))
    assert in_blocks.to_bundle().digest() == whole.to_bundle().digest()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("min_count", [1, 2])
def test_a_language_model_is_the_same_in_blocks(tmp_path, monkeypatch, min_count):
    text = random_rows(200, 8, 3)
    settings = LanguageModelSettings(min_count=min_count)
    whole = estimate(text, 9, settings)
    monkeypatch.setattr(Scratch, "workspace", Workspace(23, tmp_path))
    assert estimate(text, 9, settings).to_bundle().digest() == whole.to_bundle().digest()


def test_rows_without_columns_need_no_file(tmp_path):
    assert Workspace(2, tmp_path).map(torch.clone, torch.zeros(5, 0)).shape == (5, 0)


def test_a_folder_that_cannot_be_written_is_named(tmp_path):
    with pytest.raises(InputError, match=r"Cannot write in .*absent"):
        Workspace(2, tmp_path / "absent").full(5, 0, torch.int64)
