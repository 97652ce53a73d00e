# A deck for oonid. Copy this folder to /etc/waypost/oonid/decks, and name it with --decks-dir.
name: Daily check
description: My own sites, the list for this country, and whether Tor works.
# With this line oonid runs the deck by itself, a minute after it starts and then once a day.
schedule: "@daily"
# Without this line the results go to oonid's collector, if it has one that it may use.
no-collector: true
tasks:
  - ooni:
      test_name: web_connectivity
      file: my-sites.txt
  - ooni:
      test_name: web_connectivity
      file: $citizenlab_${probe_cc}_urls
  - ooni:
      test_name: dns_consistency
      file: my-sites.txt
  - ooni:
      test_name: http_header_field_manipulation
  - ooni:
      test_name: vanilla_tor
      timeout: 120
