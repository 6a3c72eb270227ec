"""Jobs on several threads."""

from concurrent.futures import ThreadPoolExecutor

from threadpoolctl import ThreadpoolController

from napari_gmm_restore.support.work import start_work


def blas_threads(_=None):
    import scipy.linalg  # noqa: F401

    return {each["num_threads"] for each in ThreadpoolController().select(user_api="blas").info()}


def test_blas_is_serial_until_the_last_of_overlapping_jobs_ends_on_any_thread():
    before = blas_threads()
    with start_work(2) as work:
        assert work.map(blas_threads, range(4)) == [{1}] * 4
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        first, second = start_work(), start_work()
        one.submit(first.__enter__).result()
        other.submit(second.__enter__).result()
        one.submit(first.__exit__, None, None, None).result()
        during = other.submit(blas_threads).result()
        other.submit(second.__exit__, None, None, None).result()
        assert during == {1}
        assert blas_threads() == before
