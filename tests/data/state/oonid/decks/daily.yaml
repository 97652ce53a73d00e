name: Daily
schedule: "@daily"
tasks:
- ooni: {test_name: web_connectivity, file: daily.txt}
