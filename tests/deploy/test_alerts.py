import shutil
from pathlib import Path

import yaml

from deploy.tools import run, write_rules

CASES = Path(__file__).with_name("alerts_test.yaml")


def test_alerts_fire_when_they_should_and_not_otherwise(tmp_path):
    write_rules(tmp_path)
    assert "SUCCESS" in run("promtool", "test", "rules", shutil.copy(CASES, tmp_path))


def test_every_alert_has_a_case_in_which_it_fires(tmp_path):
    checks = [check for case in yaml.safe_load(CASES.read_text())["tests"] for check in case.get("alert_rule_test", ())]
    assert {check["alertname"] for check in checks if check["exp_alerts"]} == {
        r["alert"] for r in write_rules(tmp_path)
    }
