//! The proxy for a URL, chosen from the environment as `huggingface_hub` chooses it.

use ureq::http::Uri;
use ureq::{Proxy, ProxyProtocol};

/// The variable of the URL's own scheme comes before `ALL_PROXY`, and a name in lower case before one in capitals.
pub(super) fn for_url(url: &Uri, variable: impl Fn(&str) -> Option<String>) -> Result<Option<Proxy>, String> {
    let read = |kind: &str| {
        let name = format!("{kind}_proxy");
        let (name, value) = [name.clone(), name.to_uppercase()]
            .into_iter()
            .find_map(|it| Some((it.clone(), variable(&it)?)))?;
        Some((name, value.trim().to_owned())).filter(|(_, value)| !value.is_empty())
    };
    if read("no").is_some_and(|(_, list)| list.split(',').any(|entry| excludes(entry.trim(), url))) {
        return Ok(None);
    }
    let Some((name, value)) = url.scheme_str().and_then(read).or_else(|| read("all")) else {
        return Ok(None);
    };
    // The value may have a password, so the error does not show it.
    let unsound =
        |_| format!("{name} is no proxy's URL; give one such as http://host:3128 or socks5://host:1080");
    let proxy = Proxy::new(&value).map_err(unsound)?;
    // A network that needs a proxy often cannot look names up without it.
    match value.split_once("://").filter(|_| proxy.protocol() == ProxyProtocol::Socks5) {
        Some((_, rest)) => Proxy::new(&format!("socks5h://{rest}")).map(Some).map_err(unsound),
        None => Ok(Some(proxy)),
    }
}

/// An entry of `NO_PROXY` is `*`, a host, or a domain with all below it. It may have a port.
fn excludes(entry: &str, url: &Uri) -> bool {
    let host = url.host().unwrap_or_default().to_lowercase();
    let port = url.port_u16().unwrap_or(if url.scheme_str() == Some("https") { 443 } else { 80 });
    let entry = entry.to_lowercase();
    let name = entry.strip_suffix(&format!(":{port}")).unwrap_or(&entry).trim_start_matches(['*', '.']);
    let [host, name] = [&*host, name].map(|it| it.trim_matches(['[', ']']));
    entry == "*" || (!name.is_empty() && (host == name || host.ends_with(&format!(".{name}"))))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chosen(url: &str, variables: &str) -> Result<String, String> {
        let variable = |name: &str| {
            variables.split(' ').find_map(|it| Some(it.strip_prefix(name)?.strip_prefix('=')?.into()))
        };
        let proxy = for_url(&url.parse().unwrap(), variable)?;
        Ok(proxy.map(|proxy| format!("{} {}", proxy.protocol(), proxy.host())).unwrap_or_default())
    }

    #[test]
    fn the_most_specific_variable_wins() {
        for (url, variables, wanted) in [
            ("https://hub.test", "ALL_PROXY=socks5://a HTTPS_PROXY=http://b HTTP_PROXY=http://c", "HTTP b"),
            ("http://hub.test", "ALL_PROXY=socks5://a HTTPS_PROXY=http://b HTTP_PROXY=c:80", "HTTP c"),
            ("https://hub.test", "ALL_PROXY=socks5://a HTTP_PROXY=http://c", "SOCKS5h a"),
            ("https://hub.test", "HTTP_PROXY=http://c", ""),
            ("https://hub.test", "HTTPS_PROXY=http://b https_proxy=http://d", "HTTP d"),
            ("https://hub.test", "HTTPS_PROXY=http://b https_proxy=", ""),
            ("https://cdn.hub.test", "ALL_PROXY=http://a NO_PROXY=other,hub.test", ""),
            ("https://cdn.hub.test", "ALL_PROXY=http://a NO_PROXY=b.test,hub.test:80", "HTTP a"),
            ("http://[::1]:81", "ALL_PROXY=http://a no_proxy=[::1]:81", ""),
            ("https://hub.test", "ALL_PROXY=http://a NO_PROXY=*", ""),
        ] {
            assert_eq!(chosen(url, variables).as_deref(), Ok(wanted), "{url} with {variables}");
        }
        let problem = chosen("https://hub.test", "HTTPS_PROXY=ftp://user:secret@a").unwrap_err();
        assert!(problem.contains("HTTPS_PROXY") && !problem.contains("secret"), "{problem}");
    }
}
