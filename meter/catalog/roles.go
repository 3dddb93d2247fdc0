package catalog

import "slices"

var defaultRoles = []string{"owner", "admin"}

func readRoles(v value) Roles {
	f := v.called("roles").fields("see_billing", "change_billing")
	see := readRoleList(f.get("see_billing"), defaultRoles)
	// A default must not let in a role that see_billing leaves out.
	seeingDefaults := slices.DeleteFunc(slices.Clone(defaultRoles), func(role string) bool { return !slices.Contains(see, role) })
	change := readRoleList(f.get("change_billing"), seeingDefaults)
	for _, role := range change {
		if !slices.Contains(see, role) {
			see = append(see, role)
		}
	}
	return Roles{SeeBilling: see, ChangeBilling: change}
}

func readRoleList(v value, fallback []string) []string {
	if !v.replacesDefault() {
		return append([]string(nil), fallback...)
	}
	items, _ := v.distinct("role")
	var roles []string
	for _, item := range items {
		roles = append(roles, item.name("role"))
	}
	return roles
}
