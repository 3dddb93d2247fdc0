package catalog

import (
	"regexp"
	"slices"
)

var defaultRoles = []string{"owner", "admin"}

// validRole is what a caller can send in X-Tollgate-Role. It is wider than a
// name, since roles such as org:admin come from the business's own system.
var validRole = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_.: -]{0,63}$`)

// ValidRole reports whether a catalog could name this role.
func ValidRole(role string) bool { return validRole.MatchString(role) }

func readRoles(v value) Roles {
	f := v.called("roles").fields(roleKeys)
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
		if !validRole.MatchString(item.Text) {
			item.fail(`write a list such as [owner, admin], each a letter or digit and up to 63 more, or spaces, "_", "-", "." and ":"`,
				"%.80q is not a valid role name", item.Text)
		}
		roles = append(roles, item.Text)
	}
	return roles
}
