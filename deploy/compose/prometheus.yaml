global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yaml]

# Alerts show at /alerts. To be told of them, name your Alertmanager:
#alerting:
#  alertmanagers:
#    - static_configs: [{targets: ["alertmanager.internal:9093"]}]

scrape_configs:
  - job_name: tollgate
    static_configs: [{targets: ["tollgate:8081"]}]
