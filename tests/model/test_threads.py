from concurrent.futures import ThreadPoolExecutor

import torch

from memip_torch.model.threads import in_parallel


def test_work_within_work_leaves_the_threads_of_the_process_alone():
    before, cpu = torch.get_num_threads(), torch.device("cpu")
    torch.set_num_threads(8)  # so that each worker has more than one
    try:
        sums = list(in_parallel(lambda k: sum(in_parallel(abs, range(k), cpu)), [3, 4, 5], cpu))
        with ThreadPoolExecutor(1) as pool:
            for_a_new_thread = pool.submit(torch.get_num_threads).result()
    finally:
        torch.set_num_threads(before)
    assert (sums, for_a_new_thread) == ([3, 6, 10], 8)
