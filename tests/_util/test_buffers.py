import torch

from tem_torch._util.buffers import BufferPool


def test_a_pooled_buffer_is_reused_only_once_nothing_refers_to_it():
    pool, layout = BufferPool(), (2**20, torch.float32)
    first = pool.empty(*layout)
    address, view = first.data_ptr(), first[3]
    del first
    second = pool.empty(*layout)
    assert second.data_ptr() != address
    del view
    assert pool.empty(*layout).data_ptr() == address
