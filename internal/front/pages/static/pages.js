// The pages work without this, but for the copy buttons and for a link signing in by itself.
"use strict";

/** Sends the secret of a sign-in link, which is in the URL's fragment, and takes it out of the history. */
function followLink() {
	const form = document.querySelector("form#link");
	const token = location.hash.slice(1);
	if (form && !isSecureContext) { // where the link would be spent on a cookie that the browser drops
		document.getElementById("insecure").hidden = false;
	} else if (form && token) {
		history.replaceState(null, "", location.pathname);
		form.append(Object.assign(document.createElement("input"), { type: "hidden", name: "token", value: token }));
		form.submit();
	}
}
followLink();
addEventListener("hashchange", followLink);

// The server acts once on a form that is sent twice, but its second answer would replace one that has a new key.
let sentAt = 0;
addEventListener("pageshow", () => { sentAt = 0; });
addEventListener("submit", (/** @type {SubmitEvent} */ event) => {
	if (event.target.method === "post") {
		if (Date.now() - sentAt < 15000) {
			event.preventDefault();
		} else {
			sentAt = Date.now();
		}
	}
});

for (const button of document.querySelectorAll("[data-copy]")) {
	button.addEventListener("click", async () => {
		const text = document.getElementById(button.dataset.copy);
		getSelection().selectAllChildren(text);
		await navigator.clipboard.writeText(text.textContent);
		button.textContent = "Copied";
		setTimeout(() => { button.textContent = "Copy"; }, 2000);
	});
}
