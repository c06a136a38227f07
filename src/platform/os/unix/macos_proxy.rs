//! The proxy in macOS's network settings.

use system_configuration::core_foundation::array::CFArray;
use system_configuration::core_foundation::base::{CFType, TCFType};
use system_configuration::core_foundation::number::CFNumber;
use system_configuration::core_foundation::string::CFString;
use system_configuration::dynamic_store::SCDynamicStoreBuilder;

use crate::platform::os::SystemProxy;

#[expect(unsafe_code)]
pub fn system_proxy() -> Option<SystemProxy> {
    let settings = SCDynamicStoreBuilder::new("credkeep").build()?.get_proxies()?;
    let get = |key: &str| settings.find(CFString::new(key)).map(|value| CFType::clone(&value));
    let number = |key: &str| get(key)?.downcast::<CFNumber>()?.to_i32();
    let text = |value: CFType| Some(value.downcast::<CFString>()?.to_string());
    let server = |scheme: &str| {
        let key = |end: &str| format!("{}{end}", scheme.to_ascii_uppercase());
        number(&key("Enable")).filter(|is_on| *is_on != 0)?;
        let port = number(&key("Port")).map(|port| format!(":{port}")).unwrap_or_default();
        Some(format!("{scheme}={}{port};", text(get(&key("Proxy"))?)?))
    };
    let mut exceptions = Vec::new();
    if let Some(list) = get("ExceptionsList").and_then(|it| it.downcast::<CFArray>()) {
        // SAFETY: each item of a property list's array is an object, which the array keeps alive.
        let objects = list.iter().map(|item| unsafe { CFType::wrap_under_get_rule(*item) });
        exceptions.extend(objects.filter_map(text));
    }
    if number("ExcludeSimpleHostnames").is_some_and(|is_on| is_on != 0) {
        exceptions.push("<local>".into());
    }
    Some(SystemProxy {
        servers: ["http", "https"].into_iter().filter_map(server).collect(),
        exceptions,
    })
}
