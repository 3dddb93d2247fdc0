// Package shop writes to Stripe: the prices that a catalog needs, and what orgs
// buy, change and cancel. What an org may then do is for package follow to say.
package shop
