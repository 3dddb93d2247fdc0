package catalog

var refusalCodes = []string{"invalid_key", "billing_required", "module_disabled", "rate_limited", "quota_exceeded", "metering_unavailable"}

func readCodes(v value) map[string]string {
	f := v.called("codes").fields(codeKeys)
	if len(f.values) == 0 {
		return nil
	}
	codes := map[string]string{}
	for _, usual := range refusalCodes {
		if code := f.get(usual).name("code"); code != "" {
			codes[usual] = code
		}
	}
	return codes
}
