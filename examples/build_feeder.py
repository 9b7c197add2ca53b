"""Build a small feeder in Python, solve it, estimate it from three readings, and save it as village.json."""

import feedertwin as ft

# Ohms for one kilometre of a three-phase overhead line.
R = [[0.22, 0.10, 0.10], [0.10, 0.21, 0.10], [0.10, 0.10, 0.21]]
X = [[0.63, 0.31, 0.26], [0.31, 0.65, 0.24], [0.26, 0.24, 0.64]]

feeder = ft.Feeder(
    name="village",
    sources=[ft.Source("grid", bus="substation", kv=12.47, v_pu=1.02, x_ohm=0.8)],
    lines=[
        ft.Line("main", bus1="substation", bus2="square", r_ohm=R, x_ohm=X, rating_a=400),
        ft.Line("lane", bus1="square", bus2="farm", nodes1=(2,), r_ohm=1.6, x_ohm=1.7),
    ],
    transformers=[
        ft.Transformer(
            "mill",
            windings=(
                ft.Winding(bus="square", kv=12.47, kva=1000, connection="delta"),
                ft.Winding(bus="mill", kv=0.48, kva=1000),
            ),
            x_pct=(5.0,),
        )
    ],
    loads=[
        ft.Load("mill", bus="mill", p_kw=700, q_kvar=300),
        ft.Load("farm", bus="farm", nodes=(2,), p_kw=120, q_kvar=40),
    ],
)
print(f"As planned, the mill has {ft.power_flow(feeder).voltages.row('mill', 'a')['v_pu']:.4f} pu.")

meters = [
    ft.Meter("volts", "v", "bus.substation", "a"),
    ft.Meter("kw", "p", "line.main", "abc"),
    ft.Meter("kvar", "q", "line.main", "abc"),
]
mill = ft.Estimator(feeder).estimate(ft.Scan(meters, [7310, 940, 450])).voltages.row("mill", "a")
print(f"As measured, it has {mill['v_pu']:.4f} ± {mill['sigma_pu']:.4f} pu.")

ft.write_model(feeder, "village.json")
