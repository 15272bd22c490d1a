from threadpoolctl import ThreadpoolController, threadpool_limits

from regrid.numerics.inverse.threads import serial_blas


def test_a_task_limits_blas_without_a_search_for_libraries_that_could_deadlock(monkeypatch):
    blas = ThreadpoolController().select(user_api="blas")
    with threadpool_limits(2):
        monkeypatch.setattr(ThreadpoolController, "_load_libraries", None)
        with serial_blas():
            assert 1 in [library["num_threads"] for library in blas.info()]
