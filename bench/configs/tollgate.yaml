version: 1
upstreams:
  api: {urls: ["http://{{.API}}"], timeout: 2m}
modules: [public_api]
meters:
  api_requests: {kind: counter}
routes:
{{- range .Routes}}
  - {match: "{{if .}}GET /v1/resource{{.}}/{id}{{else}}/v1/{{end}}", upstream: api, module: public_api, charge: {api_requests: 1}}
{{- end}}
plans:
  exhausted:
    modules: [public_api]
    rate: {limit: {{.Rate}}, per: 1s, burst: {{.Rate}}}
    quotas:
      api_requests: {limit: {{.Allowance}}, per: month, over: block}
  billed:
    modules: [public_api]
    rate: {limit: {{.Rate}}, per: 1s, burst: {{.Rate}}}
    quotas:
      api_requests: {limit: {{.Allowance}}, per: month, over: bill, stripe_meter: {{.StripeMeter}}}
  roomy:
    modules: [public_api]
    rate: {limit: {{.Rate}}, per: 1s, burst: {{.Rate}}}
    quotas:
      api_requests: {limit: {{.Quota}}, per: month, over: block}
