package console

import (
	"net/http"
	"net/url"
	"path"
	"strings"
)

const sessionCookie = "tollgate_session"

// signedIn sends a visitor with no session to sign in, and then back.
func signedIn(show func(*visit) error) func(*visit) error {
	return func(v *visit) (err error) {
		var session string
		if cookie, err := v.r.Cookie(sessionCookie); err == nil {
			session = cookie.Value
		}
		visitor, err := v.pages.cfg.Gate.Staff(v.ctx, session)
		switch {
		case hasCode(err, "invalid_link"):
			return v.redirect(address(root+"/sign-in", nil, "next", v.With()))
		case err != nil:
			return err
		}
		v.Visitor, v.Home, v.Done = visitor, root, actions[v.Param("done")].done
		return show(v)
	}
}

func showSignIn(v *visit) error { return v.render("signin", "Sign in", "") }

func signIn(v *visit) error {
	session, err := v.pages.cfg.Gate.SignIn(v.ctx, v.r.PostForm.Get("token"))
	if hasCode(err, "invalid_token") {
		v.status = http.StatusUnauthorized
		return v.render("signin", "Sign in", "That token is not known here, or has expired or been revoked.")
	}
	return v.enter(session, err)
}

func followLink(v *visit) error {
	return v.enter(v.pages.cfg.Gate.FollowLink(v.ctx, v.r.PathValue("pass")))
}

func (v *visit) enter(session string, err error) error {
	if err != nil {
		return v.render("signin", "Sign in", v.refused(err))
	}
	v.setSession(session, 0)
	// Only a page of the console can follow, so a crafted address cannot lead elsewhere.
	if next, err := url.Parse(v.Param("next")); err == nil && strings.HasPrefix(path.Clean(next.Path), root+"/") {
		return v.redirect((&url.URL{Path: path.Clean(next.Path), RawQuery: next.RawQuery}).String())
	}
	return v.redirect(root + "/")
}

func signOut(v *visit) error {
	v.setSession("", -1)
	return v.redirect(root + "/sign-in")
}

// setSession uses Lax so that a link from a ticket opens signed in; no GET changes anything.
func (v *visit) setSession(session string, maxAge int) {
	http.SetCookie(v.w, &http.Cookie{
		Name: sessionCookie, Value: session, Path: root + "/", MaxAge: maxAge, HttpOnly: true, SameSite: http.SameSiteLaxMode,
		Secure: v.r.Header.Get("X-Forwarded-Proto") == "https" || strings.HasPrefix(v.r.Header.Get("Origin"), "https:"),
	})
}
