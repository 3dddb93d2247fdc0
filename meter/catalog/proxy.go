package catalog

import "net/netip"

func readProxy(v value) Proxy {
	f := v.called("proxy").fields(proxyKeys)
	p := Proxy{LegacyRateLimitHeaders: f.get("legacy_rate_limit_headers").flag(), Shadow: f.get("shadow").flag()}
	for _, item := range f.get("trusted_proxies").items() {
		text, ok := item.text()
		if !ok {
			continue
		}
		network, err := parseNetwork(text)
		if err != nil {
			item.fail("write one such as 10.0.0.0/8 or 192.0.2.7", "trusted proxy %.64q is not an IP address or CIDR range", text)
		}
		p.TrustedProxies = append(p.TrustedProxies, network)
	}
	return p
}

func parseNetwork(text string) (netip.Prefix, error) {
	if address, err := netip.ParseAddr(text); err == nil {
		address = address.Unmap()
		return address.Prefix(address.BitLen())
	}
	network, err := netip.ParsePrefix(text)
	return network.Masked(), err
}
