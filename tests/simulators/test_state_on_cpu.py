"""A host objective leaves the accelerator to the simulator. A second CPU device stands for one."""

from tests.support import output_of, start_python


def test_no_array_of_the_search_is_on_the_default_device(tmp_path):
    program = """
        import sys, warnings, jax, jax.numpy as jnp, arq2_jax as aj
        from tests.simulators.common import solve
        jax.config.update("jax_num_cpu_devices", 2)
        jax.config.update("jax_default_device", jax.devices()[1])
        warnings.simplefilter("ignore", aj.ResumeNotice)
        search, own = set(), set()

        def look(result=None):
            search.update(array.device.id for array in jax.live_arrays())
            own.add(jnp.zeros(1).device.id)

        def fun(x):
            look()
            return (x**2).sum()

        for budget in (20, 30):
            solve(aj.host(fun), budget, constraints=lambda x: jnp.sin(x), callback=look,
                  checkpoint=sys.argv[1])
        print(search, own)
    """
    assert output_of(start_python(program, tmp_path / "run")).split() == ["{0}", "{1}"]
